/* Stands in for FFTW's header. pyFFTW's Cython declarations include it, but need only this type. */
#ifndef NSG_FFTW3_STAND_IN_H
#define NSG_FFTW3_STAND_IN_H

typedef struct {
    int n, is, os;
} fftw_iodim;

#endif

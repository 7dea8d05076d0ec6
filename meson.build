project(
  'nsgrid', 'c',
  meson_version: '>=1.2',
  default_options: ['c_std=c11', 'buildtype=release', 'b_ndebug=if-release'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')

add_project_arguments(
  cc.get_supported_arguments('-ffp-contract=fast', '-fno-math-errno', '-fno-trapping-math'),
  language: 'c',
)
system = [dependency('threads'), cc.find_library('m', required: false)]

# These have a copy of each loop for each number of layers, which -O3 takes a minute to compile.
blocks = static_library(
  'nsg_blocks',
  ['csrc/operator/block_regression.c', 'csrc/operator/blocks.c'],
  include_directories: 'csrc',
  gnu_symbol_visibility: 'hidden',
  override_options: ['warning_level=3', 'optimization=2'],
)

kernels = static_library(
  'nsg',
  [
    'csrc/core/fft.c',
    'csrc/core/filter.c',
    'csrc/core/sums.c',
    'csrc/core/threads.c',
    'csrc/operator/cg.c',
    'csrc/operator/convolution.c',
    'csrc/operator/joint.c',
    'csrc/operator/local.c',
    'csrc/operator/product.c',
    'csrc/operator/regression.c',
    'csrc/operator/stencils.c',
    'csrc/operator/vecchia.c',
    'csrc/regions/fields.c',
    'csrc/regions/patch.c',
    'csrc/regions/potts.c',
  ],
  include_directories: 'csrc',
  dependencies: system,
  gnu_symbol_visibility: 'hidden',
  override_options: ['warning_level=3'],
)

# pyFFTW's declarations mention NumPy's types. The path goes in as a flag because Meson refuses an
# absolute include directory inside the checkout, where a virtual environment may well be.
numpy_include = run_command(py, '-c', 'import numpy; print(numpy.get_include())', check: true)

# Meson's own Cython rule runs the first `cython` on the PATH, which may belong to another
# environment, where pyFFTW's declarations are missing.
binding = custom_target(
  'binding',
  input: 'nsgrid/_native/_core.pyx',
  output: '_core.c',
  depfile: '_core.c.dep',
  command: [py, '-m', 'cython', '--depfile', '--fast-fail', '@INPUT@', '-o', '@OUTPUT@'],
)

py.extension_module(
  '_core',
  binding,
  include_directories: ['csrc', 'nsgrid/_native/include'],
  c_args: [
    '-isystem' + numpy_include.stdout().strip(),
    '-DNPY_NO_DEPRECATED_API=NPY_1_23_API_VERSION',
  ],
  link_with: [kernels, blocks],
  dependencies: system,
  install: true,
  subdir: 'nsgrid/_native',
)

install_subdir(
  'nsgrid',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: run_command(
    py, '-c', 'import glob; print(*glob.glob("**/__pycache__", root_dir="nsgrid", recursive=True))',
    check: true,
  ).stdout().split() + ['_native/include'],
  exclude_files: run_command(
    py, '-c',
    'import glob; print(*(f for e in ("pyx", "pxi", "so") for f in glob.glob("_native/*." + e, root_dir="nsgrid")))',
    check: true,
  ).stdout().split(),
)

"""Find the regions of an image within which its texture is the same."""

from nsgrid.partition._confidence import DOUBTFUL, draw_labels, partition_notes
from nsgrid.partition._find import find_regions
from nsgrid.partition._partition import (
    Candidate,
    Partition,
    aligned,
    framed,
    pack_partition,
    unpack_partition,
)
from nsgrid.partition._rand import rand_index

__all__ = [
    "DOUBTFUL",
    "Candidate",
    "Partition",
    "aligned",
    "draw_labels",
    "find_regions",
    "framed",
    "pack_partition",
    "partition_notes",
    "rand_index",
    "unpack_partition",
]

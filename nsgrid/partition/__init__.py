"""Find the regions of an image within which its texture is the same."""

from nsgrid.partition._find import find_regions
from nsgrid.partition._partition import Candidate, Partition
from nsgrid.partition._rand import rand_index

__all__ = ["Candidate", "Partition", "find_regions", "rand_index"]

"""What an image is: its geometry, coordinates, gaps, labels and transforms."""

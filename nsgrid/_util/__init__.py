"""Small tools that know nothing of images: checks, memory, progress and atomic writes."""

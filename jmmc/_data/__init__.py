"""Files and frames in, one validated table out. Nothing above this knows about files."""

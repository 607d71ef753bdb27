"""From a path to its bytes and its text: folders, archives, compression and encodings."""

"""Bodies: unions of blocks of a tensor grid, which a map may round or bend."""

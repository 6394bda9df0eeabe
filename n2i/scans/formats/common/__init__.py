"""Steps that several readers share, from stored frames to one stack with its flats and angles."""

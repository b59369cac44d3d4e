"""The working set: some columns of A, scaled and centred, with what is kept about them."""

"""Every kind of A behind one protocol (`base.Matrix`), and the working set's columns (`block.WorkingSet`)."""

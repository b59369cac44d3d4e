"""Every kind of A behind one protocol, `base.Matrix`."""

"""The live engine, and what its gates share. It has no Beam, queue or file in it."""

"""A broker's gate, and what else every stream has: its identity, source and status. No Beam."""

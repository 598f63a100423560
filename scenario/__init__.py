"""What goes in: the schema, readers, importers and built-in cases.

Private: only the names that `peerwatt` itself exports are public.
"""

"""A fit described: in words, as a variogram, and for ArviZ."""

"""`solve` for a `Storage`: its canonical form, its derivative and its errors."""

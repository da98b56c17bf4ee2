"""`solve` for a `Storage`: all but the dynamic programme itself, which a back end supplies."""

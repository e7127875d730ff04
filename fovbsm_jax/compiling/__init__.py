"""How functions are compiled, and the cache that keeps their code between commands."""

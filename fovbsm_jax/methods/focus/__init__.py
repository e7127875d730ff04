"""Our own method: point sources over a diffuse field, and a learned stage."""

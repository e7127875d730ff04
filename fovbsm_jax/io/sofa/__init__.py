"""SOFA files: reading measured responses in any convention, and writing them."""

"""The paper's FoV-BSM-Net: a CRNN predicts a field of view."""

"""Multimodal factor analysis (Yilmaz, Aktukmak and Hero), by variational EM."""

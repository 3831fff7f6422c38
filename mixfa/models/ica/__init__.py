"""Binary independent component analysis (Hyttinen, Barin-Pacela and Hyvärinen)."""

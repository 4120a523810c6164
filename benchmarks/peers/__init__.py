"""Other packages' methods, on our problems and at our cost."""

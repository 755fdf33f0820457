"""Problems that the user has written on a mesh of their own."""

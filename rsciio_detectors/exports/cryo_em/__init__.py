"""What a conversion for cryo-EM tells the user about its fractions."""

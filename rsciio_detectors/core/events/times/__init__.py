"""The stretches of time that frames are, and the triggers that they may count from."""

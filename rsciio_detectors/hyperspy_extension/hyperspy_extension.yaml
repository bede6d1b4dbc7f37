# HyperSpy requires this file. The package adds file formats only, and no signal classes.
signals: {}

"""The files beside a movie that describe it: an mdoc, or the XML of EPU."""

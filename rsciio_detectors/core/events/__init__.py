"""The pipeline of events: select, cluster, and find the frame. Also the writing of events."""

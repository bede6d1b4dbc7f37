"""The pipeline of events: select, cluster, assign to frames. Also the writing of events."""

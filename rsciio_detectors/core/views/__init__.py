"""The last stage of the pipeline: what events or frames are reduced to."""

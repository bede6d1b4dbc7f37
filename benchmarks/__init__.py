"""Speed, latency, memory and growth, each beside a peer or a baseline from the same run."""

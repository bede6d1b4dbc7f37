name: XYT
description: An invented list of events, each with a time, a pixel and a value
file_extensions: [xyt]
columns: [y, x, time, value]

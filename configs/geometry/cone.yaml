defaults:
  - fan

beam: cone
dimensions: 3

name: adjust

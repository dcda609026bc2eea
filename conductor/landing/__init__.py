"""Takes finished work through its checks, onto the track's branch and into the user's."""

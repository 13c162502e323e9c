GMMModule=None

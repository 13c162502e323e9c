GMMModule = None

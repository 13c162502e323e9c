class GMMRecogniser:
    kind = "gmm"

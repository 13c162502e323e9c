class GMMRecogniser: kind="gmm"

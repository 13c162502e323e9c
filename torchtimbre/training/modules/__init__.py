"""A LightningModule for each kind of model."""

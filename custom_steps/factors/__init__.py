"""The terms of a model's log-density, in the forms that the Gibbs steps can use."""

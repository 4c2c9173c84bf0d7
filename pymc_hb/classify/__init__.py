"""The class model: a Gaussian process whose labels' true classes form a Potts field.

Read it in this order. docs/model.md has its equations.

1. `views`: what the model sees of a pixel, and the kernel between two pixels.
2. `sites`: the labels, as a few hundred sites that each have one true class.
3. `declaration`: the PyMC model, with its constants and priors.
4. `regression`: the function that the sampled classes imply.
5. `predictor`: from that function to maps.
6. `posterior`: from the draws to that predictor.
7. `summaries`: held-out scores, areas and all else that follows from each draw.
8. `old_map`, `change` and `evidence`: the other sources.
"""

"""The estimator of the run in `half-done`, which a803ced made. That run holds a hash of this class's source."""

import cfbeam


class Halved(cfbeam.MMSEEstimator):
    def forward(self, channels, generator=None, noise=None):
        csi = super().forward(channels, generator, noise)
        return cfbeam.Estimate(csi.statistics, csi.h_hat / 2)

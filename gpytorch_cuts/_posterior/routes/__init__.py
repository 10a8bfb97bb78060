"""The ways in which a posterior computes covariances: by solves, or by a closed form that its factor allows."""

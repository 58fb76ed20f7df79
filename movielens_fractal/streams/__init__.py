"""`tf.data` pipelines that compute the expansion as they go."""

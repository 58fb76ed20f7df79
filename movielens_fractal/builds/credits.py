"""What a built data set says about itself: description, citations and terms."""

from movielens_fractal.config import NEVER, Config, growths, label_of, recipe_format
from movielens_fractal.source import releases

HOMEPAGE = "https://grouplens.org/datasets/movielens/"

CITATIONS = """\
@article{belletti2019scaling,
  title = {Scaling Up Collaborative Filtering Data Sets through Randomized Fractal Expansions},
  author = {Belletti, Francois and Lakshmanan, Karthik and Krichene, Walid and Mayoraz, Nicolas
    and Chen, Yi-Fan and Anderson, John and Robie, Taylor and Oguntebi, Tayo and Shirron, Dan
    and Bleiwess, Amit},
  journal = {arXiv preprint arXiv:1905.09874},
  year = {2019}
}
@article{harper2015movielens,
  title = {The MovieLens Datasets: History and Context},
  author = {Harper, F. Maxwell and Konstan, Joseph A.},
  journal = {ACM Transactions on Interactive Intelligent Systems},
  volume = {5},
  number = {4},
  pages = {19:1--19:19},
  year = {2015},
  doi = {10.1145/2827872}
}"""


def release_of(config: Config) -> str | None:
    """Returns the name of the MovieLens release that a config expands, if it is one."""
    named = isinstance(config.source, str) and config.source in releases.RELEASES
    return config.source if named else None


def description(config: Config) -> str:
    origin = label_of(config.source).replace("the table", "a table")
    if recipe_format(config) < 3:
        splits = "Both splits have", "Test descends from each source user's last interactions."
    elif config.test_from == NEVER:
        splits = "Train has", "Nothing is held out, so there is no other split."
    else:
        splits = "Each split has", "The splits were made in the source, before it was grown."
    method = growths.traits(config.growth).method
    return (
        f"Artificial user/item interactions, grown from {origin} {method}. "
        f"{splits[0]} one record for every user, in id order, "
        f"with that user's {'events' if config.repeats else 'distinct items'}. {splits[1]} The "
        "metadata holds the sizes, and the recipe that makes this data again."
    )


def terms(config: Config) -> str:
    if release := release_of(config):
        return releases.terms(release)
    if isinstance(config.source, str) and config.source in releases.SYNTHETIC:
        return "The source is synthetic, generated from a seed. Use the data as you like."
    return "The terms of the source hold for this expansion of it."

"""The generated artists and listeners of the demo page."""

import numpy as np

SET_SIZE = 12

_ARTISTS_PER_GENRE = 16
_ADJECTIVES = {
    "Folk": "Barley Briar Harvest Heather Orchard Thistle Willow Woollen",
    "Jazz": "Brass Indigo Mellow Midnight Satin Smoky Uptown Walking",
    "Pop": "Candy Cherry Glitter Golden Lucky Peach Summer Sunday",
    "Hip-hop": "Block Concrete Corner Metro Rooftop Royal Subway Vinyl",
    "Techno": "Binary Chrome Laser Modular Neon Static Strobe Voltage",
    "Ambient": "Distant Drifting Glacial Lunar Misty Quiet Slow Tidal",
    "Punk": "Broken Cheap Feral Landfill Loud Rotten Rusty Stray",
    "Metal": "Ashen Cursed Frozen Granite Grim Iron Molten Obsidian",
}
_NOUNS = (
    "Anchors Atlas Badgers Cartel Comets Compass Ferries Gazette Herons Kettles Ladders Lantern "
    "Magpies Moths Orbit Otters Parade Pilots Postcard Signal Tailors Tram Umbrella Walrus"
)


def generate_artists(random: np.random.Generator) -> dict[str, list[str]]:
    """Names for each genre's artists, the best known first."""
    genres = {}
    for genre, words in _ADJECTIVES.items():
        adjectives = random.permutation(np.resize(words.split(), _ARTISTS_PER_GENRE))
        nouns = random.choice(_NOUNS.split(), _ARTISTS_PER_GENRE, replace=False)
        genres[genre] = [f"{first} {last}" for first, last in zip(adjectives, nouns, strict=True)]
    return genres


def generate_listeners(
    genres: dict[str, list[str]], count: int, random: np.random.Generator
) -> dict[str, list[str]]:
    """Each listener's artists, by id.

    A listener loves one genre and likes another, so every pair of genres that a visitor may pick
    from has its listeners. Within a genre, fame falls with rank.
    """
    rows = np.arange(count)
    taste = np.zeros((count, len(genres)))
    taste[rows, random.integers(len(genres), size=count)] = random.uniform(2, 4, count)
    taste[rows, random.integers(len(genres), size=count)] = 4
    fame = -np.log(np.arange(_ARTISTS_PER_GENRE) + 3)
    liking = (taste[:, :, None] + fame).reshape(count, -1)
    # The largest after Gumbel noise are a draw without replacement, in proportion to e^liking.
    chosen = np.argsort(liking + random.gumbel(size=liking.shape))[:, -SET_SIZE:]
    names = np.concatenate(list(genres.values()))[np.sort(chosen)]
    return {f"Listener {row + 1}": artists for row, artists in enumerate(names.tolist())}

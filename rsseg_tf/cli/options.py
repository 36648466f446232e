"""Arguments and options that the commands which train or map have in common."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Model = Annotated[str, Argument(help="A run folder, a .keras file or an .onnx file.")]
Images = Annotated[list[str], Argument(help="Images or their URLs, folders, or a dataset file.")]
Ndsm = Annotated[str | None, Option(help="The image's height above the ground.")]
Dsm = Annotated[str | None, Option(help="The image's surface model.")]
Bands = Annotated[str | None, Option(metavar="NAME,...", help="The image's bands, in their order.")]
PixelSize = Annotated[
    float | None, Option(metavar="METRES", help="That of an image which has none.")
]

RunFolder = Annotated[Path, Option(help="The run folder; a stopped run in it is resumed.")]
Steps = Annotated[int | None, Option(help="Training steps.")]
Minutes = Annotated[float | None, Option(help="Train for about this long instead.")]
Seed = Annotated[int | None, Option(help="Decides the weights and the tiles.")]
RecipeValues = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="A recipe key, such as optimizer.lr=1e-3."),
]

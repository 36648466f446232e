"""The weights that have a built-in name."""

from dataclasses import dataclass

from rsseg_tf.published.hub_url import HubUrl


@dataclass(frozen=True)
class HubWeights:
    backbone: str
    licence: str
    url: HubUrl
    sha256: str | None  # of its model.safetensors


@dataclass(frozen=True)
class KerasWeights:
    """A file that `keras.applications` downloads, with the MD5 that Keras knows it by."""

    backbone: str
    licence: str
    path: str
    md5: str | None

    @property
    def url(self) -> str:
        return f"https://storage.googleapis.com/tensorflow/keras-applications/{self.path}"

    @property
    def file_name(self) -> str:
        return self.path.rpartition("/")[2]


# As a source, either means a backbone's built-in weights. DINOv2 has not learnt on ImageNet.
KEYWORDS = ("imagenet", "published")
SAM = "sam2_tiny"
SAM_WEIGHTS = HubWeights(
    SAM,
    "Apache-2.0",
    HubUrl("facebook/sam2.1-hiera-tiny", "de431c4043854a71d8101e17995dfe596bf101a5"),
    "48c14467e5cf9e51870511feb72c89688e82dd74523142c0538b663e193ac2a7",
)
_KERNELS = "weights_tf_dim_ordering_tf_kernels"
BUILT_IN: dict[str, HubWeights | KerasWeights] = {
    "dinov2_small": HubWeights(
        "dinov2_small",
        "Apache-2.0",
        HubUrl("facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"),
        "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    ),
    "dinov2_base": HubWeights(
        "dinov2_base",
        "Apache-2.0",
        HubUrl("facebook/dinov2-base", "f9e44c814b77203eaa57a6bdbbd535f21ede1415"),
        "d73036b56966966d07975d696bde331762f37297e2f095de8cea0040c3aa0841",
    ),
    "dinov2_large": HubWeights(
        "dinov2_large",
        "Apache-2.0",
        HubUrl("facebook/dinov2-large", "47b73eefe95e8d44ec3623f8890bd894b6ea2d6c"),
        "399fba97a95f22c36834418bc69373364a99af3a1153da1c0fb31db567c92e23",
    ),
    # Not pinned, as we have not been able to download it.
    "efficientnet_lite0": HubWeights(
        "efficientnet_lite0", "Apache-2.0", HubUrl("timm/tf_efficientnet_lite0.in1k"), None
    ),
    "resnet18": HubWeights(
        "resnet18",
        "Apache-2.0",
        HubUrl("timm/resnet18.a1_in1k", "491b427b45c94c7fb0e78b5474cc919aff584bbf"),
        "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
    ),
    "resnet50": HubWeights(
        "resnet50",
        "Apache-2.0",
        HubUrl("timm/resnet50.a1_in1k", "767268603ca0cb0bfe326fa87277f19c419566ef"),
        "773525d5821de224f8f30c33377b7a795d7863e08522698200d3217d3f2a41bb",
    ),
    "resnet50-keras": KerasWeights(
        "resnet50",
        "MIT",
        f"resnet/resnet50_{_KERNELS}_notop.h5",
        "4d473c1dd8becc155b73f8504c6f6626",
    ),
    "resnet101": KerasWeights(
        "resnet101",
        "MIT",
        f"resnet/resnet101_{_KERNELS}_notop.h5",
        "88cf7a10940856eca736dc7b7e228a21",
    ),
    SAM: SAM_WEIGHTS,
    "vgg16": KerasWeights(
        "vgg16", "CC-BY-4.0", f"vgg16/vgg16_{_KERNELS}_notop.h5", "6d6bbae143d832006294945121d1f1fc"
    ),
    "vgg16-top": KerasWeights(
        "vgg16", "CC-BY-4.0", f"vgg16/vgg16_{_KERNELS}.h5", "64373286793e3c8b2b4e3219cbf3544b"
    ),
    "vgg16-timm": HubWeights(
        "vgg16",
        "BSD-3-Clause",
        HubUrl("timm/vgg16.tv_in1k", "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f"),
        "57b026918159a6bf9faf8405c3a551903768e7138989d9c6224a14227203fad8",
    ),
    "mobilenet_v2": KerasWeights(
        "mobilenet_v2",
        "Apache-2.0",
        f"mobilenet_v2/mobilenet_v2_{_KERNELS}_1.0_224_no_top.h5",
        None,
    ),
}
HUB_WEIGHTS = [entry for entry in BUILT_IN.values() if isinstance(entry, HubWeights)]
_WITH_TOP = ("vgg16-top", "vgg16-timm")


def names_for(backbone: str, top: bool = False) -> list[str]:
    """Return the built-in names of a backbone. With `top`, a file that has one comes first."""
    names = [name for name, entry in BUILT_IN.items() if entry.backbone == backbone]
    return sorted(names, key=lambda name: (name in _WITH_TOP) != top)


def imagenet_of(backbone: str, top: bool = False) -> HubWeights | KerasWeights:
    """Return what "imagenet" means: Keras's file, or the hub's where Keras has none."""
    entries = (BUILT_IN[name] for name in names_for(backbone, top))
    return min(entries, key=lambda entry: isinstance(entry, HubWeights))


def hub_weights_of(backbone: str) -> HubWeights | None:
    return next((entry for entry in HUB_WEIGHTS if entry.backbone == backbone), None)


def name_of(url: HubUrl) -> str | None:
    """Return the built-in name of a URL with its revision, if it has one."""
    return next((name for name, entry in BUILT_IN.items() if entry.url == url), None)


def with_pinned_revision(url: HubUrl) -> HubUrl:
    """Give a URL that names no revision its built-in one, if it has that."""
    known = {entry.url.repository: entry.url for entry in HUB_WEIGHTS}
    return url if url.revision else known.get(url.repository, url)

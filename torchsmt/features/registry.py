"""The built-in features that any system can be given, by name."""

from torchsmt.features.contract import Feature
from torchsmt.imports import Registry

BUILT_IN = Registry[Feature](
    "feature",
    "torchsmt.features.contract:Feature",
    {
        "SparseLexical": "torchsmt.features.sparse:SparseLexical",
        "ClassLM": "torchsmt.features.class_lm:ClassLM",
        "SimilarSentences": "torchsmt.features.similar:SimilarSentences",
        "CharacterLexicon": "torchsmt.features.characters:CharacterLexicon",
        "JointModel": "torchsmt.features.joint:JointModel",
        "EncoderDecoder": "torchsmt.features.encoder_decoder:EncoderDecoder",
        "Network": "torchsmt.features.network:Network",
        "NetworkRightToLeft": "torchsmt.features.network:NetworkRightToLeft",
        "NetworkReverse": "torchsmt.features.network:NetworkReverse",
    },
)

"""A SAM 2 with few channels and random weights, which is quick to run."""

import torch


def small_sam(side=1024):
    """Return the library's own video model, for pictures of that side."""
    from transformers import Sam2VideoConfig, Sam2VideoModel

    width, cells = 32, side // 16
    hiera = {
        "model_type": "sam2_hiera_det_model",
        "hidden_size": 8,
        "embed_dim_per_stage": [8, 16, 32, 64],
        "blocks_per_stage": [1, 2, 3, 2],
        "global_attention_blocks": [5],
        "num_attention_heads_per_stage": [1, 2, 2, 4],
    }
    vision = {
        "backbone_config": hiera,
        "backbone_channel_list": [64, 32, 16, 8],
        "backbone_feature_sizes": [[cells * scale] * 2 for scale in (4, 2, 1)],
        "fpn_hidden_size": 4 * width,
    }
    config = Sam2VideoConfig(
        vision_config=vision,
        prompt_encoder_config={"hidden_size": 4 * width, "image_size": side},
        mask_decoder_config={"hidden_size": 4 * width, "mlp_dim": width, "iou_head_hidden_dim": width},
        image_size=side,
        memory_attention_hidden_size=4 * width,
        memory_attention_num_layers=2,
        memory_attention_feed_forward_hidden_size=width,
        memory_attention_rope_feat_sizes=[cells, cells],
        memory_encoder_hidden_size=4 * width,
        mask_downsampler_embed_dim=4 * width,
        memory_fuser_embed_dim=4 * width,
        memory_fuser_intermediate_dim=width,
    )
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(0)
        model = Sam2VideoModel(config).eval().requires_grad_(False)
        # The library starts many weights at or near zero, where a mistake in their use would not show.
        for name, weight in model.named_parameters():
            is_matrix = weight.ndim > 1 and name.endswith("weight")
            weight.normal_(std=weight[0].numel() ** -0.5 if is_matrix else 0.3)
            weight += "norm" in name and name.endswith("weight")
        model.mask_decoder.pred_obj_score_head.proj_out.bias.fill_(5)  # Objects are present.
    return model

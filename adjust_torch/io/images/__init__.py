"""Energy bins that are already reconstructed: TIFF, NIfTI, DICOM, and the formats of plain arrays."""

from adjust_torch.io.images.source import Images, ImageSource, open_images

__all__ = ["ImageSource", "Images", "open_images"]

"""What every layer uses: tensor helpers, hints to a back end, devices, trees and errors."""

# The public interface. Editors and type checkers read it here, and so does __init__.py.

from qrff_dask.display.plots import plot as plot
from qrff_dask.display.progress import progress as progress
from qrff_dask.display.watching import watch as watch
from qrff_dask.encoders.learned import LearnedRFF as LearnedRFF
from qrff_dask.encoders.quantized import QuantizedRFF as QuantizedRFF
from qrff_dask.errors import InputError as InputError
from qrff_dask.errors import QrffError as QrffError
from qrff_dask.errors import StoreError as StoreError
from qrff_dask.estimators.incremental import Incremental as Incremental
from qrff_dask.estimators.loading import load_model as load_model
from qrff_dask.estimators.pca import KernelPCA as KernelPCA
from qrff_dask.estimators.ridge import KernelRidge as KernelRidge
from qrff_dask.estimators.ridge import KernelRidgeClassifier as KernelRidgeClassifier
from qrff_dask.estimators.sgd import KernelSGDClassifier as KernelSGDClassifier
from qrff_dask.estimators.sgd import KernelSGDRegressor as KernelSGDRegressor
from qrff_dask.estimators.tuning import tune as tune
from qrff_dask.io.reading import read as read
from qrff_dask.maps.quantizers.public import Beta as Beta
from qrff_dask.maps.quantizers.public import LloydMax as LloydMax
from qrff_dask.maps.quantizers.public import Nearest as Nearest
from qrff_dask.maps.quantizers.public import Phase as Phase
from qrff_dask.maps.quantizers.public import SigmaDelta as SigmaDelta
from qrff_dask.maps.quantizers.public import Stochastic as Stochastic
from qrff_dask.maps.quantizers.public import Unquantized as Unquantized
from qrff_dask.stats.diagnostics import diagnose as diagnose
from qrff_dask.stats.gram import feature_gram as feature_gram
from qrff_dask.stats.gram import gram as gram
from qrff_dask.stats.gram import gram_product as gram_product
from qrff_dask.stats.reference import Reference as Reference
from qrff_dask.stats.two_sample import mmd as mmd
from qrff_dask.stats.two_sample import mmd_test as mmd_test
from qrff_dask.store.handle import CodeStore as CodeStore
from qrff_dask.store.handle import open_codes as open_codes
from qrff_dask.store.write.create import write_codes as write_codes
from qrff_dask.store.write.planning import plan as plan

__version__: str

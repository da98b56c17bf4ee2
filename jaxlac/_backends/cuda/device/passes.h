// The passes along a row that the shared operations call.
#pragma once

#include "check.h"
#include "fill.h"
#include "misfit.h"
#include "settle.h"
#include "sweep.h"

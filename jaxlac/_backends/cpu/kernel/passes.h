// The passes along a row that the shared operations call.
#pragma once

#include "aimed_round.h"
#include "check.h"
#include "long_rows.h"
#include "misfit.h"
#include "one_block.h"
#include "settle.h"
#include "stepped_round.h"

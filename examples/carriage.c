/* A carriage with viscous friction, as an FMI 2.0 co-simulation. It stands for what a modelling tool would export. */
#include <stdlib.h>

enum { OK = 0, ERROR = 3 };
enum { FORCE, POSITION, SPEED, N_VARIABLES }; /* the value references */
#define MASS 2.0
#define FRICTION 0.8
#define SUBSTEPS 20

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }
void *fmi2Instantiate(void) { return calloc(N_VARIABLES, sizeof(double)); }
void fmi2FreeInstance(void *values) { free(values); }

int fmi2Reset(double *values) {
    for (int i = 0; i < N_VARIABLES; i++) values[i] = 0;
    return OK;
}

int fmi2GetReal(const double *values, const unsigned *references, size_t n, double *out) {
    for (size_t i = 0; i < n; i++) out[i] = values[references[i]];
    return OK;
}

int fmi2SetReal(double *values, const unsigned *references, size_t n, const double *in) {
    for (size_t i = 0; i < n; i++) values[references[i]] = in[i];
    return OK;
}

int fmi2DoStep(double *values, double time, double seconds) {
    for (int i = 0; i < SUBSTEPS; i++) { /* the midpoint rule */
        double h = seconds / SUBSTEPS;
        double speed = values[SPEED] + h / 2 * (values[FORCE] - FRICTION * values[SPEED]) / MASS;
        values[POSITION] += h * speed;
        values[SPEED] += h * (values[FORCE] - FRICTION * speed) / MASS;
    }
    return OK;
}

/* The standard asks for these too. */
#define NOTHING_TO_DO(name) int fmi2##name(void) { return OK; }
#define UNSUPPORTED(name) int fmi2##name(void) { return ERROR; }
NOTHING_TO_DO(SetDebugLogging) NOTHING_TO_DO(SetupExperiment) NOTHING_TO_DO(Terminate)
NOTHING_TO_DO(EnterInitializationMode) NOTHING_TO_DO(ExitInitializationMode)
UNSUPPORTED(GetInteger) UNSUPPORTED(GetBoolean) UNSUPPORTED(GetString)
UNSUPPORTED(SetInteger) UNSUPPORTED(SetBoolean) UNSUPPORTED(SetString)
UNSUPPORTED(GetFMUstate) UNSUPPORTED(SetFMUstate) UNSUPPORTED(FreeFMUstate)
UNSUPPORTED(SerializedFMUstateSize) UNSUPPORTED(SerializeFMUstate) UNSUPPORTED(DeSerializeFMUstate)
UNSUPPORTED(GetDirectionalDerivative) UNSUPPORTED(SetRealInputDerivatives) UNSUPPORTED(GetRealOutputDerivatives)
UNSUPPORTED(CancelStep) UNSUPPORTED(GetStatus) UNSUPPORTED(GetRealStatus) UNSUPPORTED(GetIntegerStatus)
UNSUPPORTED(GetBooleanStatus) UNSUPPORTED(GetStringStatus)

// node-opcua's client, for test_second_stack.py. Each line of input is [command, ...arguments] in JSON. Each gets one
// line of output: {result} or {error}. The test judges the answers. Files are made in the working folder.
const readline = require("node:readline");

const answer = (message) => process.stdout.write(JSON.stringify(message) + "\n");
console.log = console.warn = console.error; // The library logs to the output.

const ua = require("node-opcua-client");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");

const certificates = new OPCUACertificateManager({ rootFolder: "pki" });
const newClient = (options) =>
  ua.OPCUAClient.create({
    applicationName: "second stack",
    applicationUri: "urn:second-stack",
    clientCertificateManager: certificates,
    certificateFile: "client.pem",
    privateKeyFile: "client-key.pem",
    connectionStrategy: { maxRetry: 0 },
    ...options,
  });

let client, session, subscription;
const heard = {};
const shown = ({ statusCode, value }) => [statusCode.name, ua.DataType[value.dataType], value.value];

const commands = {
  async discover(url) {
    const plain = newClient({});
    await plain.connect(url);
    const [servers, endpoints] = [await plain.findServers(), await plain.getEndpoints()];
    await plain.disconnect();
    // As a user would, trust the server's certificate. The library still checks its dates, uses and signature.
    await certificates.trustCertificate(endpoints[0].serverCertificate);
    return {
      servers: servers.map((each) => each.applicationUri),
      certificate: endpoints[0].serverCertificate.toString("hex"),
      endpoints: endpoints.map((each) => ({
        url: each.endpointUrl,
        policy: each.securityPolicyUri.split("#")[1],
        mode: ua.MessageSecurityMode[each.securityMode],
        logins: each.userIdentityTokens.map((token) => ua.UserTokenType[token.tokenType]),
      })),
    };
  },

  async connect(url, policy, mode, userName, password) {
    await commands.disconnect();
    client = newClient({ securityPolicy: ua.SecurityPolicy[policy], securityMode: ua.MessageSecurityMode[mode] });
    await client.connect(url);
    session = await client.createSession(userName ? { type: ua.UserTokenType.UserName, userName, password } : undefined);
    return session.readNamespaceArray();
  },

  async disconnect() {
    await session?.close();
    await client?.disconnect();
    client = session = subscription = undefined;
  },

  // The browse names of a node's children, a page at a time.
  async browse(nodeId, pageSize) {
    session.requestedMaxReferencesPerNode = pageSize;
    const description = { nodeId, referenceTypeId: "HierarchicalReferences", includeSubtypes: true, resultMask: 63 };
    const pages = [await session.browse(description)];
    while (pages.at(-1).continuationPoint?.length) pages.push(await session.browseNext(pages.at(-1).continuationPoint, false));
    return pages.map((page) => page.references.map((each) => each.browseName.name));
  },

  read: async (nodeId, attribute = "Value") => shown(await session.read({ nodeId, attributeId: ua.AttributeIds[attribute] })),

  async property(nodeId, name) {
    const { statusCode, targets } = await session.translateBrowsePath(ua.makeBrowsePath(nodeId, `.${name}`));
    return targets?.length ? (await commands.read(targets[0].targetId.toString()))[2] : statusCode.name;
  },

  async write(nodeId, type, value) {
    const written = { value: { dataType: ua.DataType[type], value } };
    return (await session.write({ nodeId, attributeId: ua.AttributeIds.Value, value: written })).name;
  },

  async subscribe(nodeId, deadbandValue) {
    subscription ??= await session.createSubscription2({ requestedPublishingInterval: 50, publishingEnabled: true });
    const filter = new ua.DataChangeFilter({
      trigger: ua.DataChangeTrigger.StatusValue,
      deadbandType: ua.DeadbandType.Absolute,
      deadbandValue,
    });
    const item = ua.ClientMonitoredItem.create(
      subscription,
      { nodeId, attributeId: ua.AttributeIds.Value },
      { samplingInterval: 0, queueSize: 100, filter },
      ua.TimestampsToReturn.Both,
    );
    heard[nodeId] = [];
    item.on("changed", ({ statusCode, value }) => heard[nodeId].push([statusCode.name, value.value]));
    await new Promise((resolve, reject) => item.on("initialized", resolve).on("err", reject));
  },

  heard: (nodeId) => heard[nodeId],
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, ...given] = JSON.parse(line);
    try {
      await certificates.initialize();
      answer({ result: (await commands[name](...given)) ?? null });
    } catch (error) {
      answer({ error: String(error) });
    }
  }
  process.exit();
})();
